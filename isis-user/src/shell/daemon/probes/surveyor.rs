//! The probes' netlink work, on a thread of its own since netlink can block for long.

use std::{
    collections::BTreeMap,
    io,
    net::IpAddr,
    sync::mpsc,
    thread::{self, JoinHandle},
    time::Duration,
};

use crate::{
    edge::{
        bpf::probes::Diverter,
        netlink::subnets::{BundleQuery, SubnetReader},
    },
    model::{interface::IfIndex, subnet::IpInterface},
};

/// Most neighbours answer within this.
const RESOLUTION: Duration = Duration::from_millis(20);

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Errand {
    pub bundles: Vec<BundleQuery>,
    pub unresolved: Vec<(IfIndex, IpAddr)>,
    pub protected: Vec<IfIndex>,
}

#[derive(Default)]
pub struct Survey {
    /// By bundle; one that could not be read keeps what was known of it.
    pub interfaces: BTreeMap<String, Vec<IpInterface>>,
    pub failure: Option<String>,
    /// For each protected member, why it lacks the program if it does.
    pub protected: BTreeMap<IfIndex, Option<String>>,
}

pub struct Surveyor {
    errands: mpsc::Sender<Errand>,
    surveys: mpsc::Receiver<Survey>,
    thread: JoinHandle<()>,
    pub is_busy: bool,
}

fn run(errand: &Errand, reader: &mut SubnetReader, diverter: Option<&mut Diverter>) -> Survey {
    let mut survey = Survey::default();
    if let Some(diverter) = diverter {
        let mut failures = diverter.attach_only(&errand.protected);
        survey
            .protected
            .extend(errand.protected.iter().map(|&port| (port, failures.remove(&port))));
    }
    // A failure shows as a peer that stays unresolved.
    errand.unresolved.iter().for_each(|&(index, address)| _ = reader.resolve(index, address));
    if !errand.unresolved.is_empty() {
        thread::sleep(RESOLUTION);
    }
    for bundle in &errand.bundles {
        match reader.read(bundle) {
            Ok(interfaces) => drop(survey.interfaces.insert(bundle.name.clone(), interfaces)),
            // An interface has gone while it was being read.
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => {}
            Err(error) => {
                survey.failure =
                    Some(format!("cannot read the addresses of {}: {error}", bundle.name))
            }
        }
    }
    survey
}

impl Surveyor {
    pub fn spawn(mut diverter: Option<Diverter>) -> io::Result<Self> {
        let ((errands, asked), (answers, surveys)) = (mpsc::channel(), mpsc::channel());
        let mut reader = SubnetReader::open()?;
        let work = move || {
            asked
                .iter()
                .for_each(|errand| _ = answers.send(run(&errand, &mut reader, diverter.as_mut())))
        };
        let thread = thread::Builder::new().name("subnets".to_owned()).spawn(work)?;
        Ok(Self { errands, surveys, thread, is_busy: false })
    }

    pub fn ask(&mut self, errand: Errand) {
        self.is_busy = self.errands.send(errand).is_ok();
    }

    pub fn take(&mut self) -> Option<Survey> {
        self.surveys.try_recv().ok().inspect(|_| self.is_busy = false)
    }

    /// Returns once the diverting program is off every member.
    pub fn stop(self) {
        drop(self.errands);
        let _ = self.thread.join();
    }
}
