//! Real drivers on QEMU's emulated NICs, in LACP bonds. `cargo xtask test vm` provides them.
//!
//! Only one test can use each NIC, so each driver has one test with several steps.

mod auto;
mod native;
mod rig;
mod steering;
mod traffic;

use self::rig::{Rig, is_linux_6_1};

fn assert_auto_is_harmless_and_right(rig: &Rig, attachment: &str) {
    auto::costs_no_packet_from_start_to_stop(rig, attachment);
    steering::follows_vlans_and_flaps(rig, "auto");
    auto::lets_the_mtu_be_raised_to_jumbo(rig);
}

#[test]
#[ignore = "needs emulated NICs; `cargo xtask test` runs it in QEMU"]
fn a_driver_that_resets_its_link_igb() {
    let rig = &Rig::new("igb");
    native::resets_one_member_at_a_time(rig);
    native::is_refused_where_it_would_steer_wrongly(rig);
    native::is_left_without_a_reset(rig);
    assert_auto_is_harmless_and_right(
        rig,
        "tc mode: igb resets the link to attach XDP; --mode native",
    );
}

#[test]
#[ignore = "needs emulated NICs; `cargo xtask test` runs it in QEMU"]
fn a_driver_without_xdp_e1000e() {
    assert_auto_is_harmless_and_right(
        &Rig::new("e1000e"),
        "tc mode: its driver has no native XDP (e1000e)",
    );
}

#[test]
#[ignore = "needs emulated NICs; `cargo xtask test` runs it in QEMU"]
fn a_driver_that_gained_xdp_vmxnet3() {
    let attachment = match is_linux_6_1() {
        true => "tc mode: its driver has no native XDP (vmxnet3)",
        false => "tc mode: vmxnet3 resets the link to attach XDP",
    };
    assert_auto_is_harmless_and_right(&Rig::new("vmxnet"), attachment);
}

#[test]
#[ignore = "needs emulated NICs; `cargo xtask test` runs it in QEMU"]
fn virtio_with_receive_offloads() {
    let attachment = match is_linux_6_1() {
        true => "tc mode: virtio_net takes no jumbo frames",
        false => "tc mode: virtio_net may drop packets that are queued",
    };
    let rig = &Rig::new("virtio");
    steering::follows_vlans_and_flaps(rig, "native");
    assert_auto_is_harmless_and_right(rig, attachment);
}

#[test]
#[ignore = "needs emulated NICs; `cargo xtask test` runs it in QEMU"]
fn virtio_without_receive_offloads() {
    // There it is no different from the other.
    if !is_linux_6_1() {
        assert_auto_is_harmless_and_right(&Rig::new("plain"), "native mode");
    }
}
