#!/usr/bin/env bash
# Builds a Debian package in the target folder, and prints its path. It needs dpkg-dev, and no root.
set -euo pipefail
cd "$(dirname "$0")/.."
umask 022

target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/debian/redline-vmm
docs=$root/usr/share/doc/redline-vmm

cargo build --locked --release -p redline-vmm --bin redline-vmm --example manuals
install -Ds "$target/release/redline-vmm" "$root/usr/bin/redline-vmm"
"$target/release/examples/manuals" "$root/usr"
gzip -9n "$root"/usr/share/man/man1/*
install -Dm644 -t "$docs" README.md
install -Dm644 -t "$docs/docs" docs/*.md
{
    echo "Redline is under the Apache License 2.0 (/usr/share/common-licenses/Apache-2.0) or, at"
    printf 'your option, the MIT licence below.\n\n'
    cat LICENSE-MIT
    printf '\nThe demo draws text with bitmaps of Noto Sans Mono, by the Noto Project Authors, which is\n'
    echo "under the SIL Open Font License."
} > "$docs/copyright"

version=$("$root/usr/bin/redline-vmm" --version | cut -d' ' -f2)
touch "$work/debian/control"
mkdir "$root/DEBIAN"
depends=$(cd "$work" && dpkg-shlibdeps -O "$root/usr/bin/redline-vmm")
# The window's libraries are loaded only when a window is wanted.
cat > "$root/DEBIAN/control" << EOF
Package: redline-vmm
Version: $version
Architecture: amd64
Maintainer: The Redline developers
Section: misc
Priority: optional
Installed-Size: $(du -sk "$root/usr" | cut -f1)
Depends: ${depends#shlibs:Depends=}
Recommends: libwayland-client0, libx11-xcb1, libxcursor1, libxi6, libxkbcommon-x11-0
Suggests: busybox-static, e2fsprogs
Description: keeps chosen Linux programs responsive beside any load
 Redline runs unmodified x86-64 Linux programs in a KVM guest. One line in a
 table reserves CPU time for a program, protects its working set and puts its
 disk requests first. It needs access to /dev/kvm, and no root rights.
EOF

package=$target/redline-vmm_${version}_amd64.deb
dpkg-deb --root-owner-group --build "$root" "$package" >&2
echo "$package"
