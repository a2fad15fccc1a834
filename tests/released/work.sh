mkdir -p /data/folder/within /data/many && cd /data || exit
seq 3000 > old
echo open > open
yes pattern | head -c 300000 > indirect
echo far | dd of=sparse bs=4096 seek=2000 conv=fsync 2> /dev/null
for n in $(seq 200); do echo "$n" > "many/a file with a long name, $n"; done
ln old folder/link
ln -s old short
ln -s "$(seq -s / 40)" long
chown 1000:100 old
chmod 4751 indirect
touch -d '2001-02-03 04:05:06' sparse
player --duration 0.3 /usr/share/redline/clip.avi > /dev/null
