package main

import (
	"cmp"
	"net"
	"slices"

	"github.com/urfave/cli/v2"

	"rmirror/internal/address"
	"rmirror/internal/control"
	"rmirror/internal/report"
)

var switchoverCommand = &cli.Command{
	Name:      "switchover",
	Usage:     "swap roles with a mirror, losing nothing",
	ArgsUsage: "VG",
	Description: `Run it on the primary, whose daemon must have --listen. Unmount the group's devices
first. NBD clients are disconnected, and every write that was answered is on the new primary.

Example:
  rmirror switchover --to backup.example db`,
	Flags: []cli.Flag{&cli.StringFlag{Name: "to", Usage: "the mirror at `ADDR`"}},
	Action: func(c *cli.Context) error {
		if !c.IsSet("to") {
			return misuse(c, "needs --to")
		}
		name, nameErr := groupArgument(c)
		to, toErr := parsed(c, "to", address.Peer)
		err := cmp.Or(nameErr, toErr)
		if err == nil {
			_, err = call(c, control.Switchover, control.Group{Name: name, To: knownAs(c, name, to)})
		}
		if err == nil {
			say(c, "%s is now the primary of %s, and this site is its mirror.", to, name)
		}
		return err
	},
}

// knownAs returns the address under which a group has a mirror. After a switchover that
// is the old primary's IP address, where people type its name.
func knownAs(c *cli.Context, name, peer string) string {
	group, _ := findGroup(c, name) // the daemon says what is wrong
	isMirror := func(address string) bool {
		return slices.ContainsFunc(group.Mirrors, func(m report.Mirror) bool { return m.Address == address })
	}
	if isMirror(peer) || len(group.Mirrors) == 0 {
		return peer
	}
	host, port, _ := net.SplitHostPort(peer)
	ips, _ := net.DefaultResolver.LookupHost(c.Context, host)
	for _, ip := range ips {
		if isMirror(net.JoinHostPort(ip, port)) {
			return net.JoinHostPort(ip, port)
		}
	}
	return peer
}
