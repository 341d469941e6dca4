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
	if err != nil {
		return "", "", nil, err
	}
	others, err = rest.encode("viewer")
	return id, country, others, err
}

// Query parses the body of a feed query into the parameters that the same
// query would have in a URL. Only the named members may appear: those in lists
// are arrays of up to maxItems names, and the others single values.
func Query(data []byte, singles, lists []string, maxItems int) (url.Values, error) {
	values := make(url.Values)
	err := eachField("", data, func(rawName []byte, v value) (err error) {
		name := string(rawName)
		switch kind := v.Kind(); {
		case slices.Contains(lists, name):
			values[name], err = texts(name, v, maxItems, MaxNameBytes)
		case !slices.Contains(singles, name):
			err = Refuse(shortName(name), "is not a field of a query; those are %q", slices.Concat(lists, singles))
		case kind == jsonString:
			values.Set(name, string(unquote(v)))
		case kind == jsonArray:
			err = Refuse(name, "want one value, got an array")
		case kind != jsonNull:
			values.Set(name, string(v))
		}
		return err
	})
	return values, err
}

// Affinity parses a JSON object of up to maxEntities entities, each with a number.
func Affinity(data []byte, maxEntities int) (map[string]float64, error) {
	affinity := make(map[string]float64)
	err := eachField("affinity", data, func(name []byte, v value) error {
		x, err := strconv.ParseFloat(string(v), 64)
		switch {
		case err != nil:
			return Refuse("affinity", "%s wants a number, got %s", quote(string(name)), quote(string(v)))
		case len(affinity) == maxEntities:
			return Refuse("affinity", "has more than %d entities", maxEntities)
		}
		affinity[string(name)] = x
		return nil
	})
	return affinity, err
}
