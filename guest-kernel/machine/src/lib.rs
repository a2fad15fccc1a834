//! The guest kernel's hardware layer, with all of its unsafe code.
