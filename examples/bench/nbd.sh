#!/usr/bin/env bash
# Measures the block stack beside `nbdkit memory`. Needs target/release/nbd, fio and nbdkit.
#
# Each round runs one fio job on all three servers, in an order that rotates. A ratio is the median
# over the rounds of the ratio within a round, so a machine whose speed drifts affects it little.
set -euo pipefail
nbd=$(dirname "$(realpath "$0")")/../../target/release/nbd
rounds=${ROUNDS:-5}
milliseconds=${MILLISECONDS:-1000}
size=1G
servers=(nbdkit plain isolated)
work=$(mktemp -d)
trap 'kill $(jobs -p) 2>/dev/null || true; wait; rm -rf "$work"' EXIT
cd "$work"

# iops SERVER FIO_OPTIONS...
iops() {
    timeout -k 2 60 fio --name=job --ioengine=nbd --uri="nbd+unix:///?socket=$work/$1" --size=$size "${@:2}" \
        --output-format=terse --terse-version=3 | awk -F';' '$1 == 3 { print $8 + $49; found = 1 } END { exit !found }'
}

# median EXPRESSION, over the rounds; $1, $2 and $3 are the three servers' IOPS.
median() {
    paste "${servers[@]/%/.iops}" | awk "{ print $1 }" | sort -g |
        awk '{ all[NR] = $1 } END { print (all[int((NR + 1) / 2)] + all[int(NR / 2) + 1]) / 2 }'
}

# measure LABEL PATTERN BLOCK_SIZE DEPTH
measure() {
    rm -f ./*.iops
    for round in $(seq "$rounds"); do
        for turn in 0 1 2; do
            server=${servers[(round + turn) % 3]}
            iops "$server" --rw="$2" --bs="$3" --iodepth="$4" --time_based --runtime="${milliseconds}ms" >>"$server.iops"
        done
    done
    printf '| %s | %.0f | %.0f | %.2f | %.0f | %.2f |\n' "$1" \
        "$(median '$1')" "$(median '$2')" "$(median '$2 / $1')" "$(median '$3')" "$(median '$3 / $1')"
}

nbdkit --foreground --unix "$work/nbdkit" memory $size &
"$nbd" --socket plain --size $size >/dev/null &
"$nbd" --socket isolated --size $size --isolate >/dev/null &
for server in "${servers[@]}"; do
    for _ in $(seq 100); do [ -S "$server" ] || sleep 0.05; done
    # A hole is cheaper to read than data.
    iops "$server" --rw=write --bs=1M --iodepth=4 >/dev/null
done

echo "IOPS; medians of $rounds rounds of $milliseconds ms"
echo
echo '| Load | nbdkit | nbd | ratio | nbd --isolate | ratio |'
echo '|---|--:|--:|--:|--:|--:|'
measure '4 KiB random reads, depth 32' randread 4k 32
measure '4 KiB random reads, depth 1' randread 4k 1
measure '4 KiB random writes, depth 32' randwrite 4k 32
measure '4 KiB random writes, depth 1' randwrite 4k 1
measure '1 MiB reads, depth 4' read 1M 4
