#!/usr/bin/perl
# Stands in for a control program with Type=notify: it says that it is ready, and then that it works.
# It is in Perl because every Debian system has that.
use IO::Socket::UNIX;

my $manager = IO::Socket::UNIX->new(Type => SOCK_DGRAM, Peer => $ENV{NOTIFY_SOCKET})
    or die "NOTIFY_SOCKET: $!\n";
$manager->send("READY=1");
$manager->send("WATCHDOG=1") while sleep 1;
