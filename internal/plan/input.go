package plan

import (
	"cmp"
	"fmt"
	"time"

	"rmirror/internal/block"
)

// Input describes sites that are all alike and share one link. Rates and sizes
// are those of one site, except for Links.
type Input struct {
	// Written is what the applications write.
	Written Rate
	// Saving is bytes written ÷ bytes sent in the stream of batches.
	Saving float64
	// Compression is the same ratio without deltas, as in a catch-up past the spool.
	Compression float64
	RPO         time.Duration
	// MinInterval and MaxInterval are the group's settings, and follow the RPO while they are 0.
	MinInterval, MaxInterval time.Duration
	RoundTrip                time.Duration
	Sites                    int
	// Links is the rates to consider. It may be empty.
	Links []Rate
	// PayloadOnly says that a link's rate leaves out the headers of packets, as a
	// bandwidth limit in the daemon does. Otherwise it is the line's rate.
	PayloadOnly bool

	Outage     time.Duration
	SpoolBytes int64
	// VolumeBytes is the size of all the volumes together.
	VolumeBytes int64
}

// The limits of an input. Rates are in bytes a second. What has no minimum here may be zero.
const (
	MaxWritten     = 1e12
	MinSaving      = 0.5
	MaxSaving      = 1e6 // of Compression too
	MinRPO         = time.Millisecond
	MaxRPO         = 30 * 24 * time.Hour
	MaxRoundTrip   = time.Minute
	MinSites       = 1
	MaxSites       = 1000
	MaxLinks       = 64
	MinLink        = 1.0
	MaxLink        = 1e13
	MaxOutage      = 365 * 24 * time.Hour
	MinVolumeBytes = 1
	MaxBytes       = block.MaxVolumes * block.MaxVolumeSize // of the spool and of the volumes
)

func (in Input) check() error {
	err := cmp.Or(
		within("the rate of writes, in bytes a second,", in.Written, 0, MaxWritten),
		within("the saving", in.Saving, MinSaving, MaxSaving),
		within("the saving by compression alone", in.Compression, MinSaving, MaxSaving),
		within("the RPO", in.RPO, MinRPO, MaxRPO),
		within("the least interval", in.MinInterval, 0, MaxRPO),
		within("the longest interval", in.MaxInterval, 0, MaxRPO),
		within("the round trip", in.RoundTrip, 0, MaxRoundTrip),
		within("the number of sites", in.Sites, MinSites, MaxSites),
		within("the number of links", len(in.Links), 0, MaxLinks),
		within("the outage", in.Outage, 0, MaxOutage),
		within("the spool's size in bytes", in.SpoolBytes, 0, MaxBytes),
		within("the volumes' size in bytes", in.VolumeBytes, MinVolumeBytes, MaxBytes),
	)
	for _, link := range in.Links {
		err = cmp.Or(err, within("a link's rate, in bytes a second,", link, MinLink, MaxLink))
	}
	return err
}

func within[Number cmp.Ordered](name string, value, low, high Number) error {
	if low <= value && value <= high { // false for NaN
		return nil
	}
	return fmt.Errorf("%s must be between %v and %v, not %v", name, low, high, value)
}
