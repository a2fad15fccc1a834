x=outer
(x=inner; cd folder; echo "$x ${PWD##*/}")
echo "$x $(echo "$(echo nested) twice")"
(exit 42); echo "status $?"
depth() { if [ "$1" -gt 0 ]; then echo $(($(depth $(($1 - 1))) + 1)); else echo 0; fi; }
depth 8
exec 5<text
read -r first <&5
(read -r second <&5; echo "$first, $second")
read -r third <&5; echo "$third"
exec 5<&-
GREETING=hello sh -c 'echo "$GREETING $1"' sh world
./script a "b c"
./missing; echo "missing: $?"
./text; echo "not executable: $?"
exec echo replaced
