//! Keeps chosen Linux programs responsive beside any load, in a KVM guest.
fn main() {}
