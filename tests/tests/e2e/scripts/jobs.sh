(exit 5) & first=$!
(sleep 0.1; exit 6) & second=$!
wait $second; echo "second: $?"
wait $first; echo "first: $?"

# The shell's own notices depend on when it sees a job end, so they are left out.
exec 2>/dev/null
sleep 60 & kill $!; wait $!; echo "terminated: $?"
sleep 60 & kill -KILL $!; wait $!; echo "killed: $?"
kill -0 $!; echo "gone: $?"

sleep 60 & stopped=$!
kill -STOP $stopped
sleep 0.1
kill -0 $stopped; echo "stopped, still there: $?"
kill -CONT $stopped
kill -USR1 $stopped; wait $stopped; echo "continued, then signalled: $?"

{ for n in 1 2 3 4 5 6; do echo "job $n" & done; wait; } | sort
wait; echo "all: $?"
