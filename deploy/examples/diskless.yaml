# Machines that each boot from their own clone of one image, which is stored once. See attach-qemu.md.
# Put a raw disk image at /var/lib/coppice/debian.raw. To add a machine, add its volume and its target, and reload.
pool:
  devices:
    - {path: /var/lib/coppice/pool.img, size: 200GiB}
iscsi:
  portals: ["192.0.2.1:3260"]
management:
  token_file: /var/lib/coppice/token
x-machine: &machine {from: golden, size: 40GiB, limits: {iops: 5000}}
volumes:
  golden: {image: /var/lib/coppice/debian.raw}
  pc1: *machine
  pc2: *machine
  pc3: {<<: *machine, size: 80GiB}
# A target for each machine, so that it sees no other's disk. In iPXE, for the first:
#   set initiator-iqn iqn.2026-12.com.example.client:pc1
#   sanboot iscsi:192.0.2.1::::iqn.2026-12.com.example:pc1
targets:
  iqn.2026-12.com.example:pc1:
    allow: [iqn.2026-12.com.example.client:pc1, 192.0.2.0/24]
    luns: {0: pc1}
  iqn.2026-12.com.example:pc2:
    allow: [iqn.2026-12.com.example.client:pc2, 192.0.2.0/24]
    luns: {0: pc2}
  iqn.2026-12.com.example:pc3:
    allow: [iqn.2026-12.com.example.client:pc3, 192.0.2.0/24]
    luns: {0: pc3}
