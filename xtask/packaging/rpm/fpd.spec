# `cargo xtask dist` fills the build root, so there is nothing to build or install here.
%global _build_id_links none
%global _buildhost localhost
%global use_source_date_epoch_as_buildtime 1
%global clamp_mtime_to_source_date_epoch 1

Name: fpd
Version: @VERSION@
Release: 1
Summary: File prefetch daemon
License: MIT OR Apache-2.0

%description
fpd watches with eBPF which files and pages each program reads. At the next
launch it has the kernel read them ahead, so that a cold start feels warm.

%files
/usr/bin/fpd
/usr/lib/systemd/system/fpd*
/usr/lib/systemd/system-preset/80-fpd.preset
%dir /etc/fpd
%config(noreplace) /etc/fpd/fpd.toml
/usr/share/fpd
/usr/share/bash-completion/completions/fpd
/usr/share/fish/vendor_completions.d/fpd.fish
/usr/share/zsh/site-functions/_fpd
%doc /usr/share/man/man*/*
%license /usr/share/licenses/fpd

# In each script, $1 is how many versions are installed once the transaction is over.

%post
if [ -e /usr/local/bin/fpd ]; then
    echo 'fpd: /usr/local/bin/fpd hides this package. Run "fpd uninstall" to remove it.' >&2
fi
# A service that was disabled stays so in an upgrade.
if [ "$1" = 1 ]; then
    systemctl --no-reload --quiet enable fpd.service || :
fi
# A kernel that cannot run fpd must not fail the transaction.
if [ -d /run/systemd/system ]; then
    systemctl daemon-reload || :
    if [ "$1" = 1 ]; then action=start; else action=try-restart; fi
    systemctl $action fpd.service ||
        echo 'fpd: the service did not start. Run "fpd doctor" to learn why.' >&2
fi

%preun
if [ "$1" = 0 ]; then
    /usr/bin/fpd uninstall --initramfs || :
    systemctl --no-reload --quiet disable fpd.service || :
    if [ -d /run/systemd/system ]; then
        systemctl stop fpd.service || :
        systemctl reset-failed fpd.service fpd-boot.service 2>/dev/null || :
    fi
fi

%postun
if [ "$1" = 0 ] && [ -d /run/systemd/system ]; then
    systemctl daemon-reload || :
fi
