//! The probes' netlink work, on a thread of its own since netlink can block for long.

use std::{
    io,
    sync::mpsc,
    thread::{self, JoinHandle},
};

use crate::{
    decision::probe::survey::{ProtectedPort, Survey, SurveyRequest},
    edge::{
        bpf::probes::Diverter,
        clock,
        netlink::{failover::set_active_member, subnets::SubnetReader},
        probe_socket::hardware_bypasses,
    },
};

pub struct Surveyor {
    requests: mpsc::Sender<SurveyRequest>,
    surveys: mpsc::Receiver<Survey>,
    thread: JoinHandle<()>,
    pub is_busy: bool,
}

fn run(
    request: &SurveyRequest,
    reader: &mut SubnetReader,
    diverter: Option<&mut Diverter>,
) -> Survey {
    let mut survey = Survey::default();
    for &failover in &request.failovers {
        if let Err(error) = set_active_member(failover.bond, failover.standby) {
            survey
                .failed
                .push((failover, format!("the bond would not make it its active member: {error}")));
        }
    }
    if let Some(diverter) = diverter {
        let mut failures = diverter.attach_only(&request.protected);
        for &port in &request.protected {
            let state = ProtectedPort {
                failure: failures.remove(&port),
                bypasses: hardware_bypasses(port),
            };
            survey.protected.insert(port, state);
        }
    }
    for query in &request.bundles {
        let asked_at = clock::now();
        match reader.read(query) {
            Ok(subnets) => _ = survey.subnets.insert(query.name.clone(), (subnets, asked_at)),
            // An interface has gone while it was being read.
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => {}
            Err(error) => {
                survey.failure =
                    Some(format!("cannot read the addresses of {}: {error}", query.name))
            }
        }
    }
    survey
}

impl Surveyor {
    pub fn spawn(mut diverter: Option<Diverter>) -> io::Result<Self> {
        let ((requests, asked), (answers, surveys)) = (mpsc::channel(), mpsc::channel());
        let mut reader = SubnetReader::open()?;
        let work = move || {
            for request in asked {
                let _ = answers.send(run(&request, &mut reader, diverter.as_mut()));
            }
        };
        let thread = thread::Builder::new().name("subnets".to_owned()).spawn(work)?;
        Ok(Self { requests, surveys, thread, is_busy: false })
    }

    pub fn ask(&mut self, request: SurveyRequest) {
        self.is_busy = self.requests.send(request).is_ok();
    }

    pub fn take(&mut self) -> Option<Survey> {
        self.surveys.try_recv().ok().inspect(|_| self.is_busy = false)
    }

    /// Returns once the diverting program is off every member.
    pub fn stop(self) {
        drop(self.requests);
        let _ = self.thread.join();
    }
}
