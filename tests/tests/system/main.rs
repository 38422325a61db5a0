//! The product as its users meet it: the real binary, in a real kernel.

mod attachments;
mod attributes;
mod authentication;
mod bonds;
mod captures;
mod coexistence;
mod completeness;
mod configuration;
mod conformance;
mod encoder;
mod faults;
mod findings;
mod installed;
mod interoperation;
mod lifecycle;
mod listening;
mod mc_lag;
mod monitoring;
mod presentation;
mod rules;
mod speaker;
mod steering;
mod update_process;
mod upgrade;
mod verdicts;
