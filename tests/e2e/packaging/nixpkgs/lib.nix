# The little of nixpkgs' `lib` that the project's Nix code uses. Anything else is an error.
with builtins;
rec {
  genAttrs = names: value: listToAttrs (map (name: { inherit name; value = value name; }) names);
  mapAttrsToList = f: set: attrValues (mapAttrs f set);
  filterAttrs = keep: set: removeAttrs set (filter (name: !keep name set.${name}) (attrNames set));
  optional = condition: value: if condition then [ value ] else [ ];
  optionalAttrs = condition: set: if condition then set else { };
  optionalString = condition: text: if condition then text else "";
  toInt = fromJSON;
  versionAtLeast = version: least: compareVersions version least >= 0;
  escapeShellArgs = words: toString (map (word: "'${replaceStrings [ "'" ] [ "'\\''" ] word}'") words);
  cleanSource = path: path;
  licenses.mit = "MIT";
  platforms = { linux = [ "x86_64-linux" ]; darwin = [ "aarch64-darwin" ]; };

  mkOption = { type, description, default ? null, defaultText ? null, example ? null }@option:
    option // { _type = "option"; };
  mkEnableOption = description: mkOption { inherit description; type = types.bool; default = false; };
  mkIf = condition: content: { _type = "if"; inherit condition content; };
  mkDefault = value: value;
  literalExpression = text: { _type = "literal"; inherit text; };
  literalMD = literalExpression;

  # A type is only its check.
  types = rec {
    bool = isBool;
    str = isString;
    nonEmptyStr = strMatching ".+";
    strMatching = pattern: value: isString value && match pattern value != null;
    path = value: isPath value || strMatching "/.*" value;
    package = value: value ? outPath;
    enum = values: value: elem value values;
    ints.between = low: high: value: isInt value && low <= value && value <= high;
    ints.positive = value: isInt value && value > 0;
    ints.unsigned = value: isInt value && value >= 0;
    nullOr = type: value: value == null || type value;
    listOf = type: value: isList value && all type value;
    nonEmptyListOf = type: value: listOf type value && value != [ ];
    attrsOf = type: value: isAttrs value && all type (attrValues value);
  };
}
