package main

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"rmirror/internal/bucket"
	"rmirror/internal/bucketpack"
	"rmirror/internal/daemon"
	"rmirror/internal/objectstore"
	"rmirror/internal/units"
)

const (
	leastCache, mostCache = 8 << 20, 1 << 40
	longestStoreInterval  = time.Hour
)

func storeFlags() []cli.Flag {
	const category = "Object store"
	limits := bucket.DefaultLimits()
	return []cli.Flag{
		&cli.StringFlag{Name: "store", Category: category, Usage: "keep the groups that this site mirrors in the object store at `s3://BUCKET/PREFIX`"},
		&cli.StringFlag{Name: "hot-class", Category: category, DefaultText: "the bucket's default", Usage: "the storage `CLASS` that written data goes to"},
		&cli.StringFlag{Name: "cold-class", Category: category, DefaultText: "none", Usage: "the storage `CLASS` that the least recently written data moves to"},
		&cli.StringFlag{Name: "hot-quota", Category: category, Value: "6%", Usage: "the `SHARE` of each group that stays hot, or a size"},
		&cli.StringFlag{Name: "cache-size", Category: category, Value: fmt.Sprintf("%dG", limits.CacheBytes>>30), Usage: "use `SIZE` of local disk for data on its way to and from the store"},
		&cli.StringFlag{Name: "store-interval", Category: category, Value: limits.Interval.String(), Usage: "send changes to the store at least every `TIME`"},
		&cli.BoolFlag{Name: "instance-credentials", Category: category, DisableDefaultText: true, Usage: "ask this machine's metadata service for the store's credentials"},
	}
}

func readStoreFlags(c *cli.Context, o *daemon.Options) error {
	if !c.IsSet("store") {
		for _, flag := range storeFlags() {
			_, isSwitch := flag.(*cli.BoolFlag)
			if name := flag.Names()[0]; c.IsSet(name) && (!isSwitch || c.Bool(name)) {
				return usageError(fmt.Errorf("--%s needs --store", name))
			}
		}
		return nil
	}
	if c.Bool("memory-only") {
		return usageError(errors.New("a --memory-only peer keeps no volumes, and so takes no --store"))
	}
	config := &bucket.Config{Limits: bucket.DefaultLimits()}
	var errs [7]error
	config.Location, errs[0] = parsed(c, "store", objectstore.ParseLocation)
	config.Classes.Hot, errs[1] = parsed(c, "hot-class", objectstore.ParseClass)
	config.Classes.Cold, errs[2] = parsed(c, "cold-class", objectstore.ParseClass)
	config.Quota, errs[3] = parsed(c, "hot-quota", parseQuota)
	config.Limits.CacheBytes, errs[4] = parsed(c, "cache-size", parseCacheSize)
	config.Limits.Interval, errs[5] = parsed(c, "store-interval", parseStoreInterval)
	config.Location.InstanceCredentials = c.Bool("instance-credentials")
	if config.Classes.Cold == cmp.Or(config.Classes.Hot, "STANDARD") {
		errs[6] = usageError(errors.New("--cold-class is the class that written data goes to; name another, or leave it out for one tier"))
	}
	o.Store = config
	return cmp.Or(errs[:]...)
}

func parseQuota(text string) (q bucketpack.Quota, err error) {
	number, isShare := strings.CutSuffix(strings.TrimSpace(text), "%")
	percent, notNumber := strconv.ParseFloat(number, 64)
	switch {
	case isShare && notNumber == nil && percent >= 0 && percent <= 100:
		return bucketpack.Quota{Share: percent / 100}, nil
	case !isShare && notNumber != nil: // a bare number could be either
		if q.Bytes, err = units.ParseSize(text); err == nil {
			return q, nil
		}
	}
	return q, fmt.Errorf("%.40q is neither a share from 0%% to 100%%, nor a size such as 50G", text)
}

func parseCacheSize(text string) (int64, error) {
	size, err := units.ParseSize(text)
	if err == nil && (size < leastCache || size > mostCache) {
		err = fmt.Errorf("it must be between %s and %s", units.Size(leastCache), units.Size(mostCache))
	}
	return size, err
}

func parseStoreInterval(text string) (time.Duration, error) {
	interval, err := units.ParseDuration(text)
	if err == nil && (interval < time.Second/10 || interval > longestStoreInterval) {
		err = errors.New("it must be between 100ms and 1h")
	}
	return interval, err
}
