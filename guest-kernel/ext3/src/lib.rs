//! The ext3 on-disk format.
