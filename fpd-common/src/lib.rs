//! What fpd's probes and its daemon share. Internal to fpd: nothing here is a stable interface.
#![no_std]

#[doc(hidden)]
pub mod record;
#[doc(hidden)]
pub mod settings;
