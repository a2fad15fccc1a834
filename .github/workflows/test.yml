name: Test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    # These runners are VMs with nested KVM. tests/run.sh needs Debian's packages.
    runs-on: ubuntu-24.04
    container:
      image: rust:1-bookworm
      # The tests make network namespaces, which Docker forbids by default.
      options: --init --privileged
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - run: rustup component add clippy rustfmt
      - name: Check for KVM, without which tests/run.sh would skip tests
        run: test -r /dev/kvm && test -w /dev/kvm
      - run: tests/run.sh
      - name: Build, install and run the package
        run: |
          dpkg -i "$(packaging/deb.sh)"
          cd / && redline-vmm doctor && redline-vmm -- busybox true
      - uses: actions/upload-artifact@v4
        with:
          name: deb
          path: target/*.deb
