package query

import "github.com/tideline-feed/tideline/internal/feed/entry"

// A Viewer is the one who reads. The zero value is an anonymous one.
type Viewer struct {
	ID string
	// Country is an ISO 3166-1 alpha-2 code in upper case, or empty if it is not known.
	Country string
	// Data is all else that the request says of them, as a compact JSON object, or empty.
	Data string
	Relations
	// SeesAll is set for a moderator, from whom nothing is hidden.
	SeesAll bool
}

// JSON returns the viewer as expressions see them.
func (v *Viewer) JSON() string {
	// Each member is written after a comma, and the first comma is then dropped.
	members := make([]byte, 0, 128)
	if v.ID != "" {
		members = append(members, `,"id":`...)
		members = entry.AppendQuoted(members, v.ID)
	}
	if v.Country != "" {
		members = append(members, `,"country":`...)
		members = entry.AppendQuoted(members, v.Country)
	}
	if v.Data != "" {
		members = append(members, ',')
		members = append(members, v.Data[1:len(v.Data)-1]...)
	}
	if len(members) == 0 {
		return "{}"
	}
	return "{" + string(members[1:]) + "}"
}

// Sees reports whether the viewer may see an activity.
func (v *Viewer) Sees(f *entry.Fields) bool {
	switch {
	case f.Actor == v.ID, v.SeesAll:
		return true
	case v.Hidden.Has(f.Actor):
		return false
	case !f.Countries.Empty() && !f.Countries.Has(v.Country):
		return false
	case f.Visibility == entry.Followers:
		return v.Follows.Has(f.Actor)
	default:
		return f.Visibility == entry.Public
	}
}
