//! What the tasks and the tests share: set-up, cgroups, disks and guests.
