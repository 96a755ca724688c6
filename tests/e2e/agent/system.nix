# A tiny system with the layout of NixOS, nix-darwin and system-manager. `setup` adds to it.
{ version, setup ? "" }:
derivation {
  name = "system-${version}";
  system = builtins.currentSystem;
  builder = "/bin/sh";
  PATH = "/usr/bin:/bin";
  args = [ "-ec" ''
    mkdir -p $out/bin
    cd $out
    sed "s|@out@|$out|; s|@version@|${version}|" ${./system.sh} >activate
    chmod +x activate
    for name in switch-to-configuration register-profile activate; do cp activate bin/$name; done
    echo ${version} >version
    ln -s /kernels/1 kernel
    ${setup}
  '' ];
}
