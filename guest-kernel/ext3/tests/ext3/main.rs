//! The crate against e2fsprogs, against a model, and against disks that fail.

mod building;
mod corruption;
mod crashes;
mod foreign;
mod holes;
mod image;
mod limits;
mod machine;
mod model;
mod operations;
mod unnamed;
mod workload;
mod xattr;
