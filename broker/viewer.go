package broker

import (
	"cmp"
	"net/url"
	"strings"

	"github.com/tideline-feed/tideline/internal/input"
	"github.com/tideline-feed/tideline/internal/query"
)

// parseViewer reads the parameter viewer, which is an id or a JSON object, and
// country, which stands for that object's member of the same name.
func parseViewer(values url.Values) (v query.Viewer, err error) {
	text, country := values.Get("viewer"), values.Get("country")
	if !strings.HasPrefix(text, "{") {
		v.ID = text
	} else {
		id, given, data, err := input.Viewer([]byte(text))
		if err != nil {
			return v, err
		}
		v.ID, v.Data, country = id, string(data), cmp.Or(country, given)
	}
	if country != "" {
		if v.Country, err = input.Country("country", country); err != nil {
			return v, err
		}
	}
	if v.ID != "" {
		err = input.CheckName("viewer", v.ID)
	}
	return v, err
}
