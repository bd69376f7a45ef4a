# Two VMFS datastores for two ESXi hosts, with a path over each of two storage networks. See attach-esxi.md.
# Put the CHAP secret in esx.secret, beside this file.
pool:
  devices:
    - {path: /var/lib/coppice/pool.img, size: 2TiB}
  cache: 1GiB
iscsi:
  portals: ["192.0.2.1:3260", "198.51.100.1:3260"]
  # ESXi uses its adapter's account for discovery too.
  discovery_chap: &esx {user: esx, secret_file: esx.secret}
management:
  token_file: /var/lib/coppice/token
x-datastore: &datastore
  size: 768GiB
  warn_at: 85%
  snapshots: {every: 1h, keep: {last: 24, daily: 7}}
volumes:
  production: *datastore
  lab: {<<: *datastore, limits: {iops: 10000, bandwidth: 300MiB}}
targets:
  iqn.2026-12.com.example:vmware:
    allow: [iqn.1998-01.com.vmware:esx1, iqn.1998-01.com.vmware:esx2, 192.0.2.0/24, 198.51.100.0/24]
    chap: *esx
    # Keep these numbers: ESXi takes a datastore whose LUN has changed for a copy.
    luns: {0: production, 1: lab}
