//! Pages come back from swap as they left, and nothing leaks. The checks are in `pressure`.

use redline_images::stats::MemoryBomb;
use redline_tests::{Dialogue, Guest};

use crate::memory::{guest, run};

fn case(name: &str) {
    let guest = guest("16M", "/a:Iact:5:100:-").option("--swap", "48M");
    run(&guest, &format!("/a case={name}"));
}

#[test]
fn across_fork_and_copy_on_write() {
    case("fork");
}

#[test]
fn across_remapping_protecting_and_unmapping() {
    case("layout");
}

#[test]
fn in_shared_memory() {
    case("shared");
}

#[test]
fn in_shared_and_private_file_mappings() {
    case("files");
}

#[test]
fn as_buffers_of_direct_transfers() {
    case("direct");
}

#[test]
fn under_random_changes_by_several_processes() {
    case("random");
}

#[test]
fn the_memory_bomb_finds_no_wrong_page_in_the_smallest_guest_or_the_control() {
    for disabled in ["speed-bump", "all"] {
        let guest = Guest::default().memory("16M").option("--disable", disabled);
        let command = [
            "memory-bomb",
            "--stats",
            "--tasks=4",
            "--size=5",
            "--duration=1",
        ];
        let bomb: MemoryBomb = guest.run(&command).expect(0).json();
        assert_eq!(bomb.tasks.len(), 4);
        assert!(
            bomb.tasks.iter().all(|task| task.wrong_pages == 0),
            "{bomb:?}"
        );
        assert!(
            bomb.tasks.iter().any(|task| task.major_faults > 0),
            "{bomb:?}"
        );
    }
}

#[test]
fn swap_is_twice_the_memory_unless_it_is_given() {
    let total = |guest: Guest| {
        guest
            .memory("16M")
            .shell("grep SwapTotal /proc/meminfo")
            .expect(0)
            .text()
    };
    assert!(total(Guest::with_busybox()).ends_with(" 32768 kB\n"));
    assert!(total(Guest::with_busybox().option("--swap", "5M")).ends_with(" 5120 kB\n"));
    assert!(total(Guest::with_busybox().option("--swap", "0")).ends_with(" 0 kB\n"));
}

#[test]
fn the_host_backs_memory_ahead_only_for_the_sake_of_an_interactive_task() {
    let threads_faults = |option| {
        let (_guest, command) =
            Dialogue::command(Guest::with_busybox().memory("256M").flag(option));
        let mut shell = Dialogue::start(command);
        shell.ask("head -c 30000000 /dev/zero > /dev/shm/file");
        let tasks = std::fs::read_dir(format!("/proc/{}/task", shell.monitor.0.id())).unwrap();
        let stats =
            tasks.map(|task| std::fs::read_to_string(task.unwrap().path().join("stat")).unwrap());
        let stat = stats
            .filter(|stat| stat.contains("(backing)"))
            .collect::<String>();
        stat.split(' ').nth(9).unwrap().parse::<u32>().unwrap()
    };
    let (without, with) = (
        threads_faults("--display=none"),
        threads_faults("--reserve=5:30"),
    );
    // Each 2 MiB is at least one fault.
    assert!(with >= without + 10, "{with} faults, against {without}");
}
