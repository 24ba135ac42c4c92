//! Records and settings shared with the probes.
#![no_std]
