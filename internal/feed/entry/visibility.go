package entry

import "github.com/tideline-feed/tideline/schemas"

// Visibility is who may see an entry, as the entry stores it.
type Visibility uint8

// The visibilities, in the order of the schema's enum. Entries hold their numbers, so a new one goes last.
const (
	Public Visibility = iota
	Followers
	Private

	visibilityCount = iota
)

// Visibilities names each [Visibility]. The declaration does not compile if the last one is missing.
var Visibilities [visibilityCount]schemas.Visibility = [...]schemas.Visibility{
	Public:    schemas.Public,
	Followers: schemas.Followers,
	Private:   schemas.Private,
}

// visibilityNamed is the reverse of [Visibilities]. An activity that names none is public.
//
// Validation refuses any other name. Should one get here all the same, the activity is private. It is then neither
// lost nor shown to the wrong viewers.
func visibilityNamed(name schemas.Visibility) Visibility {
	switch name {
	case schemas.Public, "":
		return Public
	case schemas.Followers:
		return Followers
	case schemas.Private:
		return Private
	}
	return Private
}
