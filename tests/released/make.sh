#!/usr/bin/env bash
# Usage: tests/released/make.sh MONITOR
#
# Has a released monitor write the files beside this script, which tests/tests/tools/released.rs reads.
# Those here are from commit 2adc5fa. Never make them again with a later one.
set -euo pipefail
monitor=$(realpath "$1")
cd "$(dirname "$0")"
PATH=$PATH:/usr/sbin
guest=("$monitor" --disk image --disk-size 32M --spec spec.tab --add "$(command -v busybox):/bin/busybox")

"$monitor" export .
rm guest.elf
printf '/opt/My Editor/edit:Iact:2.5:100:R\n/usr/bin/make:BE\n/bin/busybox:Iact:7.25:40:RI:0.5:3\n' >> spec.tab
"${guest[@]}" --report report.json -- busybox sh -c "$(cat work.sh)"

# The image is to hold no program, even in a free block.
programs=(/bin/busybox /usr/bin/{demo,player,fork-bomb,memory-bomb,disk-hog} /usr/share/redline/clip.avi)
runs=$(printf 'stat %s\n' "${programs[@]}" | debugfs -f - image | grep -oP '\([\d-]+\):\K[\d-]+')

# The monitor is killed, so that the last changes are only in the journal.
"${guest[@]}" -- busybox sh -c "cd /data; mv old new; echo late > late; exec 3< open; rm open
    ($(cat list.sh)); rm ${programs[*]}; sync; echo end; while :; do :; done" > listing.txt &
timeout 60 sh -c 'until grep -qs ^end listing.txt; do sleep 0.1; done'
kill -KILL $!
wait
sed -i '$d' listing.txt
for run in $runs; do
    first=${run%-*} last=${run#*-}
    dd if=/dev/zero of=image bs=4096 seek="$first" count=$((last - first + 1)) conv=notrunc status=none
done
xz -9f image
