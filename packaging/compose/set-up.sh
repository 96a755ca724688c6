# Makes the reconcilers' key and the first accounts, once. The reconcilers keep those current.
set -eu
key=/var/lib/nixfleet/reconciler.key
accounts=/var/lib/nixfleet-accounts/nixfleet.conf

[ -e $key ] || ssh-keygen -q -t ed25519 -N '' -f $key
[ -e $accounts ] || nixfleet bus config /fleet/release --reconciler "$(cat $key.pub)" --out $accounts
