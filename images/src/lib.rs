//! The programs and the clip in the default root file system.
