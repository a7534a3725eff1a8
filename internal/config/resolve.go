package config

import (
	"cmp"
	"path/filepath"
	"slices"
	"strings"

	"github.com/xrash/smetrics"

	"rmirror/internal/manual"
)

var truth = map[string]string{
	"": "true", "true": "true", "yes": "true", "on": "true", "1": "true",
	"false": "false", "no": "false", "off": "false", "0": "false",
}

// Only returns the settings of one name.
func (f File) Only(name string) File {
	return slices.DeleteFunc(slices.Clone(f), func(s Setting) bool { return s.Name != name })
}

// Resolve checks each setting against the flags, and returns them with values as a
// command line would give them. A relative path starts at the file's folder.
func (f File) Resolve(flags []manual.Flag) (resolved File, err error) {
	for _, s := range f {
		i := slices.IndexFunc(flags, func(flag manual.Flag) bool { return flag.Name == s.Name })
		if i < 0 {
			return nil, s.unknown(flags)
		}
		if earlier := resolved.Only(s.Name); len(earlier) > 0 && !flags[i].Repeats {
			return nil, s.Errorf("%s is already set on line %d; remove one of them", s.Name, earlier[0].Line)
		}
		if s.Value, err = s.valueFor(flags[i]); err != nil {
			return nil, err
		}
		resolved = append(resolved, s)
	}
	return resolved, nil
}

func (s Setting) valueFor(flag manual.Flag) (string, error) {
	switch {
	case strings.HasPrefix(s.Value, keyStart):
		return "", s.misplacedKey()
	case s.malformed != "":
		return "", s.Errorf("the value of %s %s", s.Name, s.malformed)
	case flag.Value == "":
		if value, known := truth[strings.ToLower(s.Value)]; known {
			return value, nil
		}
		return "", s.Errorf("%s is true or false, not %.40q", s.Name, s.Value)
	case s.Value == "":
		return "", s.Errorf("%s has no value; write %[1]s = %s, or remove the line", s.Name, flag.Value)
	case flag.IsPath() && !filepath.IsAbs(s.Value):
		return filepath.Join(filepath.Dir(s.Path), s.Value), nil
	}
	return s.Value, nil
}

const keyStart = "rmirror-key-"

// misplacedKey keeps the key out of the log.
func (s Setting) misplacedKey() error {
	return s.Errorf("this is a key, which belongs in the file that key-file names")
}

func (s Setting) unknown(flags []manual.Flag) error {
	switch {
	case strings.HasPrefix(s.Name, "["):
		return s.Errorf("%.40q starts a section, and this file has none; remove the line", s.Name)
	case strings.HasPrefix(s.Name, keyStart):
		return s.misplacedKey()
	}
	return s.Errorf("there is no setting %.40q; the nearest is %q", s.Name, nearest(s.Name, flags))
}

// nearest returns the name that takes the fewest edits for its length. A forgotten
// letter counts least, so that a part of a name finds the whole.
func nearest(name string, flags []manual.Flag) string {
	const insert, remove, replace = 1, 3, 4
	distance := func(flag manual.Flag) float64 {
		return float64(smetrics.WagnerFischer(name, flag.Name, insert, remove, replace)) / float64(len(name)+len(flag.Name))
	}
	return slices.MinFunc(flags, func(a, b manual.Flag) int { return cmp.Compare(distance(a), distance(b)) }).Name
}
