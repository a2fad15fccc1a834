//! The spec.tab parser and the shipped table.
