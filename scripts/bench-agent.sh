#!/bin/sh
# Measures an idle agent on Linux: its memory, its share of a core, and the size of its binary.
# Usage: bench-agent.sh FOLDER-WITH-THE-BINARIES [SECONDS]
#
# The agent has its default heartbeat and the `command` backend. It converges on a release with an
# http, a tcp and an exec probe at their default interval, and is then left alone. It exits with 1
# if a figure is over its target.
set -eu

bin=$(cd "${1:?give the folder with nixfleet and nixfleet-agent}" && pwd)
seconds=${2:-120}
PATH=$bin:$PATH
scratch=$(mktemp -d)
started=
trap 'kill $started 2>/dev/null; wait; rm -rf "$scratch"' EXIT
trap 'exit 130' INT TERM
cd "$scratch"

for key in release ops host; do ssh-keygen -q -t ed25519 -N '' -f $key; done
printf '{"schemaVersion":1,"ciReleaseKey":{"current":{"algorithm":"ed25519","public":"%s"}}}' \
    "$(cat release.pub)" >trust.json
echo v0 >current
cat >activator <<'END'
#!/bin/sh
case $1 in
current) read -r id <current && echo "$id" ;;
activate) echo "$2" >current ;;
esac
END
chmod +x activator
cat >fleet.toml <<END
operators.ops = { pubkey = "$(cat ops.pub)", roles = ["admin"] }
channels.stable = { rolloutPolicy = "main", freshnessWindow = 1440 }
rolloutPolicies.main = {}
hosts.idle = { channel = "stable", pubkey = "$(cat host.pub)", closureHash = "v1" }
END
nixfleet release fleet.toml --out source --key release --ref first >/dev/null 2>&1

nixfleet up --dir server --trust trust.json --source source --poll 1s \
    --listen 127.0.0.1:0 --http 127.0.0.1:0 >up.out 2>up.log &
started=$!
until grep -qs '^http: ' up.out; do
    kill -0 "$started" 2>/dev/null || { cat up.log >&2 && exit 1; }
    sleep 0.2
done
server=$(sed -n 's/^bus: //p' up.out)
http=$(sed -n 's/^http: //p' up.out)
http=${http%/}
cat >>fleet.toml <<END
healthChecks.http = { kind = "http", url = "$http/healthz" }
healthChecks.tcp = { kind = "tcp", host = "127.0.0.1", port = ${http##*:} }
healthChecks.exec = { kind = "exec", command = ["true"] }
END
nixfleet release fleet.toml --out source --key release --ref probed >/dev/null 2>&1

nixfleet-agent --host idle --server "$server" --identity host --trust trust.json \
    --state-dir state --activator ./activator 2>agent.log &
agent=$!
started="$agent $started"
nixfleet rollout wait stable@probed --server "$server" --identity ops --trust trust.json \
    --timeout 2m >/dev/null || { cat agent.log >&2 && exit 1; }
# The watchdog of the switch ends, and its time is counted, before the clock starts.
sleep 3

# Nanoseconds on a core: the agent's threads, and in clock ticks the programs that it ran.
own() { cat /proc/$agent/task/*/schedstat | awk '{ sum += $1 } END { printf "%.0f", sum }'; }
ticks() { awk '{ print $16 + $17 }' /proc/$agent/stat; }
own_before=$(own) ticks_before=$(ticks)
sleep "$seconds"

awk -v own=$(($(own) - own_before)) -v ticks=$(($(ticks) - ticks_before)) \
    -v hertz="$(getconf CLK_TCK)" -v seconds="$seconds" -v size="$(wc -c <"$bin/nixfleet-agent")" '
    function row(name, value, unit, target) {
        printf "%-34s %7.3f %-2s", name, value, unit
        if (target) printf "  target %g %s%s", target, unit, (value > target ? ": MISSED" : "")
        printf "\n"
        if (target && value > target) missed = 1
    }
    { megabytes[$1] = $2 * 1024 / 1e6 }
    END {
        row("resident memory", megabytes["VmRSS:"], "MB", 12)
        row("  of that, not mapped from files", megabytes["RssAnon:"], "MB")
        row("a core, with the programs it runs", 100 * (own / 1e9 + ticks / hertz) / seconds, "%", 0.1)
        row("  of that, the agent itself", 100 * own / 1e9 / seconds, "%")
        row("binary", size / 1e6, "MB", 10)
        exit missed
    }' /proc/$agent/status
