# scripts/package fills bin/stage and sets the variables.
name: rmirror
arch: ${GOARCH}
version: ${PACKAGE_VERSION}
version_schema: none
release: "1"
section: admin
priority: optional
maintainer: ${MAINTAINER}
umask: 0o022
description: |-
  remote-mirror volume manager
  Journals every write to a volume, and sends it in compressed, encrypted
  batches to another site, which always has a consistent copy.

contents:
  - {src: "bin/stage/${GOARCH}/rmirror", dst: /usr/bin/rmirror, expand: true}
  - {dst: /etc/rmirror, type: dir}
  - {src: bin/stage/rmirror.conf, dst: /etc/rmirror/rmirror.conf, type: config|noreplace}
  - {src: packaging/systemd/rmirror*, dst: /usr/lib/systemd/system/}
  - {dst: /usr/lib/rmirror, type: dir}
  - {src: packaging/systemd/unmount-volumes, dst: /usr/lib/rmirror/unmount-volumes}
  - {src: bin/stage/man5/*, dst: /usr/share/man/man5/}
  - {src: bin/stage/man8/*, dst: /usr/share/man/man8/}
  - {src: bin/stage/rmirror.bash, dst: /usr/share/bash-completion/completions/rmirror}
  - {src: bin/stage/rmirror.fish, dst: /usr/share/fish/vendor_completions.d/rmirror.fish}
  - {src: bin/stage/rmirror.zsh, dst: /usr/share/zsh/vendor-completions/_rmirror, packager: deb}
  - {src: bin/stage/rmirror.zsh, dst: /usr/share/zsh/site-functions/_rmirror, packager: rpm}
  - {src: packaging/prometheus/alerts.yml, dst: /usr/share/rmirror/prometheus/alerts.yml}
  - {src: bin/stage/doc, dst: /usr/share/doc/rmirror, type: tree}

scripts:
  postinstall: packaging/scripts/after-install
  preremove: packaging/scripts/before-remove

# Only attached volumes need these: modprobe, and udev's rules for device-mapper.
overrides:
  deb:
    depends: [dmsetup]
    recommends: [kmod]
  rpm:
    depends: [device-mapper]
    recommends: [kmod]
rpm:
  buildhost: localhost
