seq 1 2000 | grep 7 | sort -rn | head -n 3
yes | head -n 2
echo one two | { read -r a b; echo "$b $a"; } | tr a-z A-Z
{ echo out; echo err >&2; } 2>&1 >/dev/null | sed 's/^/piped: /'
head -c 300000 /dev/zero | cat | wc -c
false | true; echo "last: $?"
(set -o pipefail; false | true; echo "pipefail: $?")
cat <<END | rev
here $((6 * 7))
END
cat missing | wc -l
true | exit 3
