cd /data
find . -path './many/*' -o -print0 | sort -z | xargs -0 stat -c '%N %f %u:%g %h %s %Y'
find . -type f | sort | while read -r name; do echo "$name"; cat "$name"; done | md5sum
