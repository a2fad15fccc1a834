//! The settings of the host's kernel that matter to a guest. They are only ever read.

use std::fs;

pub const HUGE_PAGES: &str = "/sys/kernel/mm/transparent_hugepage";
const CLOCK_SOURCES: &str = "/sys/devices/system/clocksource/clocksource0";

/// Empty if the host has no such file.
pub fn read(path: &str) -> String {
    fs::read_to_string(path).unwrap_or_default().trim().into()
}

/// The value of one of the settings of transparent huge pages, which lists its choices and brackets one.
pub fn huge_pages(setting: &str) -> String {
    let choices = read(&format!("{HUGE_PAGES}/{setting}"));
    choices.split(['[', ']']).nth(1).unwrap_or("never").into()
}

pub fn clock_source() -> String {
    read(&format!("{CLOCK_SOURCES}/current_clocksource"))
}

/// Linux stops offering the time-stamp counter as a clock when it finds it unstable.
pub fn has_stable_tsc() -> bool {
    let offered = read(&format!("{CLOCK_SOURCES}/available_clocksource"));
    offered.is_empty() || offered.split_whitespace().any(|source| source == "tsc")
}

/// A field of `/proc/cpuinfo`, for the first CPU.
pub fn cpu_info(field: &str) -> String {
    let text = read("/proc/cpuinfo");
    let mut fields = text.lines().filter_map(|line| line.split_once(':'));
    let found = fields.find(|(name, _)| name.trim() == field);
    found.map_or("", |(_, value)| value.trim()).into()
}
