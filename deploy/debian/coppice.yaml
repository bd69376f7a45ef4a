# yaml-language-server: $schema=/usr/share/coppice/coppice.schema.json
#
# Apply changes with `systemctl reload coppice`. /usr/share/doc/coppice/ has configuration.md and examples.
pool:
  devices:
    - {path: /var/lib/coppice/pool.img, size: 100GiB}  # Sparse: it takes only what is written.
iscsi:
  portals: ["127.0.0.1:3260"]  # To serve other machines, add an address, give the target `allow` or `chap`, and restart.
management:
  token_file: /var/lib/coppice/token
volumes:
  disk0: {size: 10GiB}
targets:
  iqn.2026-12.local.coppice:default:
    luns: {0: disk0}
