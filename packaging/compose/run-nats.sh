# Runs a node, and reloads it whenever a reconciler has changed the accounts.
set -eu
accounts=/etc/nats/accounts/nixfleet.conf
route() { echo "\"nats://route:$ROUTE_PASSWORD@$1:6222\""; }

# NATS parses a variable as it parses its file, hence the quotes.
export NODE="\"$HOSTNAME\"" STORE="\"/data/$HOSTNAME\"" PASSWORD="\"$ROUTE_PASSWORD\""
export ROUTES="[$(route nats-1), $(route nats-2), $(route nats-3)]"

loaded=$(sha256sum $accounts)
while sleep 1 && kill -0 $$; do
    current=$(sha256sum $accounts)
    [ "$current" != "$loaded" ] || continue
    loaded=$current
    # An account that one reload creates reaches its imports only after the next.
    kill -HUP $$ && sleep 1 && kill -HUP $$
done &
exec nats-server --config /etc/nats/nats.conf
