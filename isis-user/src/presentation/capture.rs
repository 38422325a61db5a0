//! What to tell the user about a capture that was read.

use super::text::count;
use crate::edge::capture::{Ending, SUPPORTED, Summary};

pub fn warnings(summary: &Summary) -> Vec<String> {
    let frames = count(summary.frames, "frame");
    let mut warnings = Vec::new();
    if !summary.unknown_link_types.is_empty() {
        let types: Vec<String> = summary.unknown_link_types.iter().map(u32::to_string).collect();
        warnings.push(format!(
            "frames were skipped: unknown link type {}; capture on {SUPPORTED}",
            types.join(", ")
        ));
    }
    match &summary.ending {
        Ending::Whole => {}
        Ending::CutOff => warnings.push(format!(
            "the capture is cut off (truncated) in mid-frame; showing the {frames} before that"
        )),
        Ending::Damaged(cause) => warnings
            .push(format!("the capture is damaged ({cause}); showing the {frames} before that")),
    }
    let snapped = if summary.isis == 0 { summary.snapped_others } else { summary.snapped_isis };
    if snapped > 0 {
        warnings.push(format!("the capture's snap length cut {} short, which cannot be used; capture with `tcpdump -s 0`", count(snapped, "frame")));
    }
    if summary.isis == 0 {
        warnings.push(format!("no IS-IS in the capture's {frames}; capture on a link that runs it, with the filter `isis`"));
    }
    warnings
}
