//! Processes, memory, files and Linux system calls.
