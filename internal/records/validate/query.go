package validate

import (
	"net/url"
	"slices"
	"strconv"
)

// MaxViewerBytes is the limit on a request's viewer data.
const MaxViewerBytes = 64 << 10

// Viewer parses a request's viewer data. It returns the members that Tideline
// knows, and all others in the form of an activity's attrs.
func Viewer(data []byte) (id, country string, others []byte, err error) {
	if err := checkSize("viewer", len(data), MaxViewerBytes); err != nil {
		return "", "", nil, err
	}
	var rest attrs
	err = eachField("viewer", data, func(name []byte, v value) (err error) {
		switch string(name) {
		case "id":
			id, err = text("viewer.id", v, MaxNameBytes)
		case "country":
			country, err = text("viewer.country", v, MaxVerbBytes)
		default:
			err = rest.add(name, v)
		}
		return err
	})
	if err == nil {
		others, err = rest.encode("viewer")
	}
	return id, country, others, err
}

// Query parses the body of a feed query into the parameters that the same
// query would have in a URL. Only the named members may appear: those in lists
// are arrays of names, of at most most items, and the others single values.
func Query(data []byte, singles, lists []string, most int) (url.Values, error) {
	values := make(url.Values)
	return values, eachField("", data, func(raw []byte, v value) (err error) {
		switch name, kind := string(raw), v.Kind(); {
		case slices.Contains(lists, name):
			values[name], err = texts(name, v, most, MaxNameBytes)
		case !slices.Contains(singles, name):
			err = Refuse(name[:min(len(name), MaxVerbBytes)], "is not a field of a query; those are %q", slices.Concat(lists, singles))
		case kind == '"':
			values.Set(name, string(unquote(v)))
		case kind == '[':
			err = Refuse(name, "want one value, got an array")
		case kind != 'n':
			values.Set(name, string(v))
		}
		return err
	})
}

// Affinity parses a JSON object of at most most entities, each with a number.
func Affinity(data []byte, most int) (map[string]float64, error) {
	affinity := make(map[string]float64)
	return affinity, eachField("affinity", data, func(name []byte, v value) error {
		x, err := strconv.ParseFloat(string(v), 64)
		switch {
		case err != nil:
			return Refuse("affinity", "%s wants a number, got %s", quote(string(name)), quote(string(v)))
		case len(affinity) == most:
			return Refuse("affinity", "has more than %d entities", most)
		}
		affinity[string(name)] = x
		return nil
	})
}
