# One host's derivation, store path and facts. A fact is a list of one value, or of none if it is not set.
facts: host:
let
  system = host.config.system.build.toplevel or host;

  # A name may hold dots itself, as in `boot.kernel.sysctl.net.ipv4.ip_forward`.
  find = value: keys:
    if keys == [ ] then [ value ]
    else if builtins.isAttrs value then descend value (builtins.head keys) (builtins.tail keys)
    else [ ];
  descend = set: name: rest:
    if set ? ${name} then find set.${name} rest
    else if rest == [ ] then [ ]
    else descend set "${name}.${builtins.head rest}" (builtins.tail rest);

  # An option with no value throws.
  read = _: keys:
    let tried = builtins.tryEval (let found = find (host.config or { }) keys; in builtins.seq (builtins.toJSON found) found);
    in if tried.success then tried.value else [ ];
in
{
  derivation = "${system.drvPath}!${system.outputName or "out"}";
  path = system.outPath;
  facts = builtins.mapAttrs read facts;
}
