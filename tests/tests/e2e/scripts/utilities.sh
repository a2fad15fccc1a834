ls
find . -type l | sort | xargs -n 1 readlink
ls folder | wc -l
stat -c '%n %s %a %F' text empty link
md5sum text folder/*199*
tail -c 70000 large | gzip -1 | gunzip | sha256sum
dd if=large bs=1000 skip=4500 count=1 2>/dev/null | od -An -tx1 -N 8
awk '{ words += NF } END { print NR, words, words / NR }' text
tar c text link | tar t
head -c 64 /dev/urandom | wc -c
echo f*r* /dev/nul?
date -u -d @1228694400 +%F
