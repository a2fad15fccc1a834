//! Debian's own programs, as they come, give the same results as on the host.

use std::fs;
use std::process::Command;

use redline_tests::{Guest, run};

const TOOLS: &str = "/usr/bin";

/// A guest with two CPUs, a shell, and these programs, or folders if they are paths.
fn guest_with(needs: &str) -> Guest {
    let guest = Guest::default().memory("512M").cpus(2);
    needs
        .split(' ')
        .chain(["/bin/sh"])
        .fold(
            guest.option("--workdir", "/tmp"),
            |guest, name| match name.starts_with('/') {
                true => guest.option("--add", name),
                false => guest.option("--add", format!("{TOOLS}/{name}")),
            },
        )
}

/// Runs a script in an empty folder on the host and in the guest, and compares what it prints.
fn agree(needs: &str, script: &str) {
    let guest = guest_with(needs);
    let folder = guest.scratch("host");
    fs::create_dir(&folder).unwrap();
    let mut shell = Command::new("/bin/sh");
    shell
        .env_clear()
        .env("PATH", TOOLS)
        .current_dir(folder)
        .args(["-ec", script]);
    let on_host = run(&mut shell, b"").expect(0);
    assert!(!on_host.stdout.is_empty());
    let in_guest = guest.run(&["/bin/sh", "-ec", script]).expect(0);
    assert_eq!(in_guest.text(), on_host.text());
    assert_eq!(in_guest.stderr, on_host.stderr);
}

#[test]
fn coreutils() {
    agree(
        "cat chmod cp dd du env find head ln ls mkdir mkfifo mv readlink rm seq sha256sum sort split stat tac tail \
         tar tee timeout touch tr truncate uniq wc sleep",
        "mkdir -p a/b/c; seq 200000 | tee a/n | sort -r | tac | uniq | sha256sum
         split -l 70000 a/n a/b/p; ln -s ../n a/b/link; ln a/n a/hard; chmod 640 a/n
         cp -a a copy; mv copy moved; touch -d @1000000000 moved/n; truncate -s 1G moved/sparse
         stat -c '%n %s %a %h %Y' moved/n; readlink moved/b/link; find moved | sort; du -k moved/sparse
         tar cf - a | (mkdir t; cd t; tar xf -; cat a/b/p* | wc); ls -R t
         mkfifo fifo; head -c 100000 a/n > fifo & dd if=fifo bs=4k status=none | tr 0-9 a-j | tail -n 2
         timeout 0.1 sleep 10 || echo $?; rm -r a t moved fifo; ls | wc -l",
    );
}

#[test]
fn coreutils_that_look_at_the_system() {
    agree(
        "df grep lscpu mkfifo sed tail",
        "df . > /dev/null; grep -m 1 -c -w sse2 /proc/cpuinfo; lscpu | grep -E '^(CPU family|Model name)' | sed 's/: */ /'
         echo first > log; mkfifo lines; tail -f log > lines & exec < lines
         read line; echo $line; echo second >> log; read line; echo $line; kill $!",
    );
}

#[test]
fn sqlite_with_two_writers() {
    agree(
        "sqlite3 seq sed",
        "sqlite3 db 'pragma journal_mode=wal; create table t(who, n, pad)'
         add() { seq 150 | sed \"s/.*/insert into t values($1, &, zeroblob(900));/\" | sqlite3 -cmd '.timeout 60000' db; }
         add 1 & add 2; wait $!
         sqlite3 db 'select who, count(*), sum(n) from t group by who; vacuum; pragma integrity_check'",
    );
}

#[test]
fn xz_with_threads() {
    agree(
        "xz seq sha256sum",
        "seq 1500000 | xz -1 -T2 --block-size=1M > x; sha256sum x; xz -dT2 < x | sha256sum",
    );
}

#[test]
fn ffmpeg_with_threads() {
    agree(
        "ffmpeg",
        "ffmpeg -v error -f lavfi -i testsrc=duration=1 -threads 2 -pix_fmt yuv420p -c:v libx264 clip.mp4
         ffmpeg -v error -threads 2 -i clip.mp4 -f md5 -",
    );
}

#[test]
fn python_with_threads_and_processes() {
    let library = run(
        Command::new("/usr/bin/python3")
            .args(["-c", "import os; print(os.path.dirname(os.__file__))"]),
        b"",
    );
    agree(
        &format!("python3 tr {}", library.text().trim()),
        "python3 -B - <<'END'
import asyncio, concurrent.futures as futures, hashlib, multiprocessing, subprocess
def digest(n): return hashlib.sha256(bytes(n * 100000)).hexdigest()[:8]
with futures.ThreadPoolExecutor(4) as pool: print(list(pool.map(digest, range(12))))
with multiprocessing.get_context('fork').Pool(2) as pool: print(pool.map(digest, range(6)))
print(subprocess.run(['tr', 'a-z', 'A-Z'], input=b'piped', capture_output=True))
async def main():
    child = await asyncio.create_subprocess_exec('sh', '-c', 'echo out; exit 3', stdout=subprocess.PIPE)
    print(await child.communicate(), child.returncode)
asyncio.run(main())
END",
    );
}

#[test]
fn make_and_gcc() {
    agree(
        "make gcc as ld seq /usr/lib/gcc /usr/include/x86_64-linux-gnu/bits /usr/include/stdc-predef.h",
        "for n in $(seq 8); do echo \"int f$n(int x) { return x * $n; }\" > f$n.c; done
         echo 'all: f1.o f2.o f3.o f4.o f5.o f6.o f7.o f8.o; @ld -r -o all.o $^ && echo linked $^' > Makefile
         make -s -j32 CC=gcc CFLAGS=-O2",
    );
}

#[test]
fn mplayer_plays_h264() {
    let guest = guest_with("mplayer ffmpeg").photographed();
    let script = "ffmpeg -v error -f lavfi -i color=red:size=1280x720:duration=1 -pix_fmt yuv420p -c:v libx264 red.mp4
                  mplayer -really-quiet -noconsolecontrols -nolirc -nosound -vo fbdev2 red.mp4";
    guest.run(&["/bin/sh", "-ec", script]).expect(0);
    let is_red = |[red, green, blue]: [u8; 3]| red > 240 && green < 16 && blue < 16;
    assert_eq!(guest.screenshot().quarters().map(is_red), [true; 4]);
}

#[test]
fn fio_verifies_what_it_wrote() {
    let job = "fio --name=job --ioengine=psync --rw=randwrite --size=8m --numjobs=2 --fsync=256 --verify=crc32c";
    let finished = guest_with("fio")
        .run(&job.split(' ').collect::<Vec<_>>())
        .expect(0);
    assert_eq!(finished.text().matches("err= 0").count(), 2, "{finished}");
}

#[test]
fn cyclictest_counts_its_cycles() {
    let finished = guest_with("cyclictest")
        .run(&["cyclictest", "-qm", "-p80", "-t2", "-d0", "-l200"])
        .expect(0);
    assert!(finished.text().contains("C:    200"), "{finished}");
}

#[test]
fn stress_ng_verifies_its_stressors() {
    let stressors = "--cpu 1 --fork 1 --vm 1 --vm-bytes 32M --hdd 1 --hdd-bytes 16M --pipe 1 --futex 1 --mmap 1 --mmap-bytes 16M";
    let line = format!("stress-ng --verify --timeout 4 {stressors}");
    let finished = guest_with("stress-ng")
        .run(&line.split(' ').collect::<Vec<_>>())
        .expect(0);
    assert!(
        finished.stderr.contains(" successful run completed"),
        "{finished}"
    );
    assert!(!finished.stderr.contains("fail"), "{finished}");
}
