//! Numbered datagrams in many flows, so that every member of a bond carries some.

use std::{
    collections::BTreeSet,
    net::UdpSocket,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use isis_tests::host::Host;
use nix::sys::socket::{setsockopt, sockopt};

const FLOWS: usize = 16;
const INTERVAL: Duration = Duration::from_millis(5);
/// How long the last datagrams get to arrive.
const LINGER: Duration = Duration::from_secs(5);

pub struct Traffic {
    is_over: Arc<AtomicBool>,
    sender: JoinHandle<u32>,
    receiver: UdpSocket,
}

impl Traffic {
    /// `address` is the receiver's.
    pub fn start(from: &Host, to: &Host, address: &str, length: usize) -> Self {
        let receiver = to.enter(|| UdpSocket::bind((address, 0)).unwrap());
        // The socket's buffer holds every datagram until the end, so no thread has to keep up with
        // them.
        setsockopt(&receiver, sockopt::RcvBufForce, &(512 << 20)).unwrap();
        let destination = receiver.local_addr().unwrap();
        let flows = from.enter(|| [(); FLOWS].map(|()| UdpSocket::bind("0.0.0.0:0").unwrap()));
        let is_over = Arc::new(AtomicBool::new(false));
        let told = is_over.clone();
        let sender = thread::spawn(move || {
            let (mut datagram, mut sent) = (vec![0; length], 0u32);
            while sent == 0 || !told.load(Ordering::Relaxed) {
                for flow in &flows {
                    datagram[..4].copy_from_slice(&sent.to_be_bytes());
                    // A datagram that cannot be sent counts as lost.
                    let _ = flow.send_to(&datagram, destination);
                    sent += 1;
                    thread::sleep(INTERVAL);
                }
            }
            sent
        });
        Self { is_over, sender, receiver }
    }

    /// Stops, and returns the numbers of the datagrams that never arrived.
    pub fn lost(self) -> Vec<u32> {
        self.is_over.store(true, Ordering::Relaxed);
        let mut lost: BTreeSet<u32> = (0..self.sender.join().unwrap()).collect();
        self.receiver.set_read_timeout(Some(LINGER / 10)).unwrap();
        let (mut number, mut heard) = ([0; 4], Instant::now());
        while !lost.is_empty() && heard.elapsed() < LINGER {
            if self.receiver.recv(&mut number).is_ok() {
                lost.remove(&u32::from_be_bytes(number));
                heard = Instant::now();
            }
        }
        lost.into_iter().collect()
    }
}
