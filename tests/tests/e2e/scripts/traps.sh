trap 'echo got USR1' USR1
kill -USR1 $$
(trap 'echo "leaving with $?"' EXIT; exit 4)
trap '' HUP
sh -c 'kill -HUP $$; echo HUP is still ignored after exec'

# A trap ends a wait. The sender repeats, since it cannot know when the wait has begun.
trap 'woken=yes' USR2
(for _ in $(seq 200); do sleep 0.2; kill -USR2 $$; done) & sender=$!
wait $sender; status=$?
trap '' USR2
{ kill $sender; wait $sender; } 2>/dev/null
echo "wait gave $status, woken: $woken"

trap 'echo cleaning up; trap - TERM; kill $$' TERM
kill $$
echo not reached
