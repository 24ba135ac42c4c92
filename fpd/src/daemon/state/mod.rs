//! What the daemon keeps on disk, and the models that it takes in from other folders.

mod disks;
pub mod drafts;
pub mod model_file;
pub mod model_folders;
pub mod store;
