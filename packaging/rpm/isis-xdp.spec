# `cargo xtask package` lays out the files, and defines package_tree and package_version.

# The binary is already stripped, and may be for another architecture.
%global __os_install_post %{nil}
%global debug_package %{nil}
%global _build_id_links none
%global _buildhost localhost
%global _binary_payload w6.xzdio
%global use_source_date_epoch_as_buildtime 1
%global clamp_mtime_to_source_date_epoch 1

Name: isis-xdp
Version: %{package_version}
Release: 1
Summary: Find the faulty member of a bond, with IS-IS (RFC 8668) in XDP
# The binary contains the GNU C library.
License: (MIT OR Apache-2.0) AND LGPL-2.1-or-later
AutoReqProv: no
Suggests: bpftool

%description
Probes each member of this host's bonds, names a member that loses traffic,
and exports Prometheus metrics. It also shows every bundle member of an IS-IS
domain, and checks the bonds against what their neighbours advertise. It can
advertise the host's own members and forward by their Adj-SIDs.

%install
cp -a '%{package_tree}/.' '%{buildroot}'

%post
# The service is not enabled here, because it attaches a program to the members of every bond.
# That is for the operator to decide.
if [ -d /run/systemd/system ]; then
    systemctl daemon-reload
    systemctl try-restart isis-xdp.service
fi

%preun
# An upgrade leaves the program attached; a removal must not. $1 counts the versions that will remain.
if [ "$1" -eq 0 ]; then
    if [ -d /run/systemd/system ]; then
        systemctl disable --now isis-xdp.service
    fi
    isis-xdp detach || true
fi

%postun
if [ -d /run/systemd/system ]; then
    systemctl daemon-reload
fi

%files
/usr/bin/isis-xdp
/usr/lib/systemd/system/isis-xdp.service
%dir /etc/isis-xdp
%config(noreplace) /etc/isis-xdp/config.toml
/usr/share/isis-xdp
/usr/share/doc/isis-xdp
/usr/share/man/man1/*
/usr/share/bash-completion/completions/isis-xdp
/usr/share/zsh/site-functions/_isis-xdp
/usr/share/fish/vendor_completions.d/isis-xdp.fish
