//! The product as its users meet it: the real binary, in a real kernel.

mod bonds;
mod conformance;
mod listening;
mod rules;
mod steering;
