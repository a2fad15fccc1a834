#!/usr/bin/env bash
# Usage: tests/qemu.sh [--usr] EXECUTABLE [ARG...]
#
# Runs EXECUTABLE on a Linux with standard KVM, and exits with its status. That Linux runs on
# QEMU's software CPU, which emulates AMD's SVM, so this works on any host and says nothing about
# timing. Beside EXECUTABLE it has busybox, $REDLINE_VMM and the programs in
# $REDLINE_TEST_PROGRAMS, each at the path that it has here. With --usr it also reads this host's
# /usr and /etc, which takes user namespaces.
set -euo pipefail

readonly TIME_LIMIT=${REDLINE_QEMU_LIMIT:-25m}
readonly MODULES=(irqbypass ccp kvm kvm-amd)

die() {
    echo "qemu.sh: $1" >&2
    exit 125
}

usr=
[[ ${1:-} != --usr ]] || { usr=yes && shift; }
(($#)) || die "name an executable to run"
executable=$(realpath -e "$1")
shift
target=$(realpath -m "${CARGO_TARGET_DIR:-$(dirname "$0")/../target}")
monitor=$(realpath -e "${REDLINE_VMM:-$target/debug/redline-vmm}") ||
    die "build the monitor with 'cargo build', or set REDLINE_VMM"
busybox=$(command -v busybox) || die "install busybox-static"
linux=$target/qemu-linux
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/root

# Prints the name of the package that holds Debian's kernel for cloud VMs.
kernel_package() {
    local meta
    for meta in linux-image-6.12-cloud-amd64 linux-image-cloud-amd64; do
        apt-cache "$@" depends $meta 2> /dev/null | grep -o 'linux-image-[0-9][^ ]*-cloud-amd64$' |
            grep -vx $meta && return
    done
}

# Unpacks that kernel and its KVM modules into $linux. Nothing is installed.
fetch_linux() {
    command -v apt-get > /dev/null ||
        die "put a vmlinuz, and the modules that it needs of ${MODULES[*]}, in $linux"
    # Package lists of its own are never stale, and need no root rights.
    local apt=(-o "Dir::State::Lists=$work/lists" -o "Dir::Cache=$work/cache"
        -o "APT::Sandbox::User=$(id -un)")
    local package module
    mkdir -p "$work/lists/partial" "$work/cache" "$linux"
    apt-get "${apt[@]}" -qq update
    package=$(kernel_package "${apt[@]}") || die "apt offers no linux-image-cloud-amd64"
    (cd "$work" && apt-get "${apt[@]}" -qq download "$package")
    dpkg-deb -x "$work"/*.deb "$work/package"
    for module in "${MODULES[@]}"; do
        find "$work/package" -name "$module.ko*" -exec cp {} "$linux" \;
    done
    find "$linux" -name '*.xz' -exec unxz -f {} +
    cp "$work"/package/boot/vmlinuz-* "$linux/vmlinuz"
}

# Copies programs, and the shared libraries that they load, into the initramfs.
add_programs() {
    local file
    { printf '%s\n' "$@" && { ldd "$@" 2> /dev/null || true; } | grep -oP '\s\K/.*(?= \(0x)'; } |
        sort -u | while read -r file; do install -D "$file" "$root$file"; done
}

# Prints its arguments as words for the shell.
quote() {
    local word
    for word; do printf "'%s' " "${word//\'/\'\\\'\'}"; done
}

# Serves /usr and /etc, read-only, at a socket. It ends when QEMU does.
share_usr() {
    local daemon
    daemon=$(PATH=/usr/libexec:/usr/lib/qemu:$PATH command -v virtiofsd) || die "install virtiofsd"
    mkdir -p "$work"/host/{usr,etc}
    unshare --user --map-root-user --mount sh -ec '
        for folder in usr etc; do mount --rbind -o ro "/$folder" "$1/host/$folder"; done
        mount -t tmpfs run /run
        exec "$0" --socket-path="$1/usr" -o "source=$1/host,sandbox=chroot,cache=always"
    ' "$daemon" "$work" > "$work/virtiofsd.log" 2>&1 &
    until [[ -S $work/usr ]]; do
        kill -0 $! 2> /dev/null || die "virtiofsd failed: $(< "$work/virtiofsd.log")"
        sleep 0.1
    done
    devices=(-object memory-backend-memfd,id=ram,size=3G,share=on -machine memory-backend=ram
        -chardev "socket,id=usr,path=$work/usr" -device vhost-user-fs-pci,chardev=usr,tag=host)
}

build_initramfs() {
    local variables=(REDLINE_EMULATED=1 "REDLINE_VMM=$monitor") files=("$executable" "$monitor")
    variables+=("REDLINE_UNIKERNEL=${REDLINE_UNIKERNEL:-0}")
    if [[ -n ${REDLINE_TEST_PROGRAMS:-} ]]; then
        local folder
        folder=$(realpath -e "$REDLINE_TEST_PROGRAMS")
        variables+=("REDLINE_TEST_PROGRAMS=$folder")
        mapfile -t -O 2 files < <(find "$folder" -maxdepth 1 -type f -executable)
    fi
    mkdir -p "$root"/{dev,modules,proc,sys,tmp,usr/bin}
    chmod 1777 "$root/tmp"
    ln -s usr/bin "$root/bin"
    cp "$busybox" "$root/usr/bin/busybox"
    find "$linux" -name '*.ko' -exec cp {} "$root/modules" \;
    if [[ $usr ]]; then
        mkdir -p "$root"/{etc,host,usr/lib,usr/lib64,usr/sbin}
        ln -s usr/{lib,lib64,sbin} "$root"
    fi
    add_programs "${files[@]}"

    # The first serial port carries the output, the second the status, the third Linux's log.
    # The fourth only takes interrupts.
    cat > "$root/init" << EOF
#!/bin/busybox sh
/bin/busybox --install -s /bin
export PATH=/usr/bin:/usr/sbin
mount -t devtmpfs dev /dev
mount -t proc proc /proc
mount -t sysfs sys /sys
mkdir /dev/pts /dev/shm
mount -t devpts devpts /dev/pts
ln -s /proc/self/fd /dev/fd
ln -s fd/0 /dev/stdin
ln -s fd/1 /dev/stdout
ln -s fd/2 /dev/stderr
for module in ${MODULES[*]}; do
    [ ! -e /modules/\$module.ko ] || insmod /modules/\$module.ko
done
stty -F /dev/ttyS0 -opost
stty -F /dev/ttyS3 raw -echo
cat /dev/ttyS3 > /dev/null &
if [ "$usr" ]; then
    mount -t virtiofs host /host && mount -o bind /host/etc /etc && mount -o bind /host/usr /usr
fi
set -o pipefail
env $(quote "${variables[@]}" "$executable" "$@") < /dev/null 2>&1 | cat > /dev/ttyS0
echo \$? > /dev/ttyS1
busybox poweroff -f
EOF
    chmod +x "$root/init"
    (cd "$root" && find . | cpio --quiet -o -H newc -R 0:0) > "$work/initramfs"
}

[[ -e $linux/vmlinuz ]] || fetch_linux
build_initramfs "$@"
devices=()
[[ ! $usr ]] || share_usr
# While a nested guest runs, QEMU 7.2's CPU can end up halted with no timer pending. These bytes
# keep interrupts coming.
mkfifo "$work/nudge".{in,out}
while sleep 0.5 && [[ -d $work ]]; do printf .; done 1<> "$work/nudge.in" 2> /dev/null &
# With SMAP, a far return from ring 3 makes QEMU 7.2 fault as if Linux itself had read the stack.
# With two CPUs, one can run on in code that the other is patching, as KVM does when VMs start.
timeout --foreground $TIME_LIMIT qemu-system-x86_64 \
    -accel tcg -cpu max,smap=off -smp 1 -m 3G -nodefaults -display none -no-reboot "${devices[@]}" \
    -kernel "$linux/vmlinuz" -initrd "$work/initramfs" -append 'console=ttyS2 quiet panic=-1' \
    -serial stdio -serial "file:$work/status" -serial "file:$work/log" \
    -serial "pipe:$work/nudge" < /dev/null ||
    die "QEMU failed, or took more than $TIME_LIMIT"

status=$(tr -dc 0-9 < "$work/status")
if [[ $status != 0 ]]; then
    cat "$work/log" >&2
fi
[[ -n $status ]] || die "Linux stopped before $executable did"
exit "$status"
