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
			return nil, s.Errorf("there is no setting %.40q; the nearest is %q", s.Name, nearest(s.Name, flags))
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

func nearest(name string, flags []manual.Flag) string {
	likeness := func(flag manual.Flag) float64 {
		return smetrics.JaroWinkler(name[:min(len(name), 80)], flag.Name, 0.7, 4)
	}
	return slices.MaxFunc(flags, func(a, b manual.Flag) int { return cmp.Compare(likeness(a), likeness(b)) }).Name
}
