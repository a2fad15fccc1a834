#!/usr/bin/env bash
# Usage: tests/run.sh [--quick | --thorough]
#
# Runs every check and test. On Debian it first installs the tools that are missing. The tests that
# use the host's programs run under QEMU too with --thorough, or if there is no /dev/kvm.
# --quick leaves out QEMU and those tests.
set -euo pipefail
cd "$(dirname "$0")/.."

readonly TRIPLE=x86_64-unknown-linux-gnu
readonly PACKAGES=(
    busybox-static cpio e2fsprogs ffmpeg gcc git procps qemu-system-x86 vim weston xdotool xvfb xz-utils
    curl fio golang-go make mplayer nginx-light nodejs openssl postgresql python3 redis-server rt-tests
    jq sqlite3 stress-ng
    alsa-utils firefox-esr openbox pulseaudio pulseaudio-utils x11-utils xfonts-base xinit xterm
    xserver-xorg-core xserver-xorg-input-evdev xserver-xorg-video-fbdev
    libc6-dev musl-tools ncurses-base libx11-xcb1 libxcursor1 libxi6 libxkbcommon-x11-0
)
# An emulated CPU is too slow for the tests with these words in their names.
readonly NEED_SPEED=(demo firefox sound:: tutorial endless_player flood_of_timers postgres random_damage small_servers a_script_is_suggested)
extent=${1:-}
if [[ ! $extent =~ ^(--quick|--thorough)?$ ]] || (($# > 1)); then
    echo "Usage: tests/run.sh [--quick | --thorough]" >&2
    exit 2
fi
target=$(realpath -m "${CARGO_TARGET_DIR:-target}")

step() {
    printf '\n== %s (at %d s)\n' "$1" "$SECONDS"
}

install_packages() {
    if ! command -v apt-get > /dev/null; then
        echo "This is not Debian; make sure that you have these: ${PACKAGES[*]}"
        return
    fi
    local package missing=() as_root=()
    for package in "${PACKAGES[@]}"; do
        [[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2> /dev/null) == installed* ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    ((EUID == 0)) || as_root=(sudo)
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -qq --no-install-recommends "${missing[@]}"
}

# Builds the integration test with this name, and prints the path of its executable.
test_executable() {
    cargo test --locked --workspace --test "$1" --no-run --message-format json-render-diagnostics |
        sed -n 's/.*"kind":\["test"\].*"executable":"\([^"]*\)".*/\1/p'
}

# QEMU 7.2 now and then delivers an injected interrupt a second time, though the guest has masked
# it, which the guest kernel reports. Tests that have met this are run once more.
qemu_to_log() {
    local log=$1
    shift
    tests/qemu.sh "$@" > "$log" 2>&1 && return
    grep -q 'the kernel caused CPU exception 3[2-4] ' "$log" || return
    echo "QEMU delivered a masked interrupt, so these tests RUN AGAIN" >> "$log"
    tests/qemu.sh "$@" >> "$log" 2>&1
}

# Takes what qemu.sh does, and runs the executable's tests. Each QEMU has one CPU, so two share
# the work.
under_qemu() {
    local halves=() half names status=0 skips=("${NEED_SPEED[@]/#/--skip=}")
    (($# > 1)) || skips=()
    for half in 1 2; do
        mapfile -t names < <("${!#}" --list "${skips[@]}" | sed -n 's/: test$//p' | sed -n "$half~2p")
        qemu_to_log "$target/qemu-$half.log" "$@" --exact "${names[@]}" &
        halves+=($!)
    done
    for half in 1 2; do
        wait "${halves[half - 1]}" || status=$?
        cat "$target/qemu-$half.log"
    done
    return $status
}

step "Packages"
install_packages

step "Formatting and lints"
cargo fmt --all --check
cargo clippy --locked --workspace --all-targets -- -D warnings
cargo clippy --locked -p redline-kernel --features image --profile guest -- -D warnings
cargo check --locked --workspace --all-targets

step "The monitor and the test programs"
# One build serves all tests. A release build as well would double the time that this takes.
cargo test --locked --workspace --no-run
# The same folder and flags as in vmm/build.rs, so that the two share their dependencies.
RUSTFLAGS="-C target-feature=+crt-static -C strip=symbols" cargo build --locked \
    -p redline-test-programs --bins --profile guest --target $TRIPLE --target-dir "$target/embedded"
export REDLINE_VMM=$target/debug/redline-vmm
export REDLINE_TEST_PROGRAMS=$target/embedded/$TRIPLE/guest
gcc -shared -fPIC -Wall -Werror -o "$REDLINE_TEST_PROGRAMS/faulty.so" tests/programs/faulty.c
faults=$(test_executable faults)
e2e=$(test_executable e2e)

if [[ $extent == --quick ]]; then
    step "Tests that need no VM"
    # Leaving a package out would change the features of the others, and so build them all again.
    mapfile -t suites < <(cargo metadata --locked --no-deps --format-version 1 |
        jq -r '.packages[] | select(.name != "redline-tests") | .targets[] | select(.kind == ["test"]) | "--test=" + .name')
    cargo test --locked --workspace --lib --bins "${suites[@]}"
    step "End-to-end tests, SKIPPING the second kind of KVM and the host's programs"
    if [[ -r /dev/kvm && -w /dev/kvm ]]; then "$e2e"; else under_qemu "$e2e"; fi
    exit
elif [[ -r /dev/kvm && -w /dev/kvm ]]; then
    step "Tests that need no VM, and those on this host's KVM"
    cargo test --locked --workspace -- --include-ignored
    step "Those on this host's KVM again, with --unikernel"
    REDLINE_UNIKERNEL=1 cargo test --locked --workspace --test e2e --test tools
else
    extent=--thorough
    step "Tests that need no VM. There is no /dev/kvm, so the others run only under QEMU"
    cargo test --locked --workspace --exclude redline-tests
fi

step "Tests on standard KVM, under QEMU"
tests/qemu.sh "$faults" --ignored
under_qemu "$e2e"
step "The same with --unikernel"
REDLINE_UNIKERNEL=1 under_qemu "$e2e"

if [[ $extent == --thorough ]]; then
    step "Tests with the host's programs under QEMU, SKIPPING those with ${NEED_SPEED[*]}"
    REDLINE_QEMU_LIMIT=45m under_qemu --usr "$(test_executable tools)"
fi

step "Passed"
