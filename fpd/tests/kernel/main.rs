//! The real binary on this machine's own kernel, seen from outside: through its commands, its
//! socket and the page cache.
//!
//! Each test has a mount namespace, a loop disk and a cgroup of its own, and traces nothing else.

mod accounting;
mod apparatus;
mod configuration;
mod containers;
mod disks;
mod exporter;
mod faults;
mod filesystems;
mod guards;
mod guessing;
mod identity;
mod idle;
mod image_models;
mod jobs;
mod lab;
mod limits;
mod machine;
mod model_folders;
mod models;
mod namespaces;
mod packages;
mod planning;
mod prefetching;
mod privileged;
mod recording;
mod refusals;
mod reports;
mod routine;
mod seconds;
mod servers;
mod services;
mod sharing;
mod sleep;
mod slow_volume;
mod socket;
mod sudo;
mod tail;
mod terminal;
mod tracing;
mod trial;
mod trust;
mod waits;
mod waking;
