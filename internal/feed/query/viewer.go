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
	b := make([]byte, 0, 128)
	if v.ID != "" {
		b = entry.AppendQuoted(append(b, `,"id":`...), v.ID)
	}
	if v.Country != "" {
		b = entry.AppendQuoted(append(b, `,"country":`...), v.Country)
	}
	if v.Data != "" {
		b = append(append(b, ','), v.Data[1:len(v.Data)-1]...)
	}
	return "{" + string(b[min(len(b), 1):]) + "}"
}

// Sees applies the rules that only a moderator's request can switch off.
func (v *Viewer) Sees(f *entry.Fields) bool {
	switch {
	case f.Actor == v.ID, v.SeesAll:
		return true
	case v.Hidden.Has(f.Actor):
		return false
	case !f.Countries.Empty() && !f.Countries.Has(v.Country):
		return false
	default:
		return f.Visibility == entry.Public || f.Visibility == entry.Followers && v.Follows.Has(f.Actor)
	}
}
