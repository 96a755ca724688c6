# Where the attribute at each path is defined, or else the nearest one that encloses it.
paths: root:
let
  walk = found: value: path:
    let
      step = builtins.head path;
      rest = builtins.tail path;
      here = builtins.unsafeGetAttrPos step value;
    in
    if path == [ ] then found
    else if builtins.isInt step then
      if builtins.isList value && step < builtins.length value
      then walk found (builtins.elemAt value step) rest
      else found
    else if builtins.isAttrs value && value ? ${step} then
      walk (if here == null then found else here) value.${step} rest
    else found;
in
map (walk null root) paths
