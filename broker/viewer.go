package broker

import (
	"cmp"
	"net/url"
	"strings"

	"github.com/tideline-feed/tideline/internal/api/auth"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// parseViewer reads the parameter viewer, which is an id or a JSON object, and
// country, which stands for that object's member of the same name.
func parseViewer(values url.Values) (v query.Viewer, err error) {
	text := values.Get("viewer")
	country := values.Get("country")
	if !strings.HasPrefix(text, "{") {
		v.ID = text
	} else {
		id, given, data, err := validate.Viewer([]byte(text))
		if err != nil {
			return v, err
		}
		v.ID = id
		v.Data = string(data)
		country = cmp.Or(country, given)
	}
	if country != "" {
		v.Country, err = validate.Country("country", country)
		if err != nil {
			return v, err
		}
	}
	if v.ID != "" {
		err = validate.CheckName("viewer", v.ID)
	}
	return v, err
}

// vouch makes a viewer's own request read as their token says, and in no other way.
func (req *request) vouch(v *auth.Viewer) error {
	if v == nil {
		return nil
	}
	if req.Viewer.Country != "" || req.Viewer.Data != "" || req.Affinity != nil {
		return auth.Forbid("viewer", "viewer: a viewer can't choose their own data, country or affinity")
	}
	err := v.CheckSelf("viewer", cmp.Or(req.Viewer.ID, v.Member))
	req.Viewer = query.Viewer{ID: v.Member, Country: v.Country, Data: v.Data}
	return err
}
