"""What the map draws of the room: the walls that fusion knows, and the user's own floor plan."""

from fastapi import APIRouter, Response

from nearfix.messages.fields import Message
from nearfix.site.model import Site
from nearfix_services.common.errors import ApiError

# The type is that of the file's first bytes, PNG or JPEG, and the policy keeps a browser from running any of it.
_IMAGE_HEADERS = {"content-security-policy": "default-src 'none'; sandbox", "cache-control": "no-cache"}


class WallOutline(Message):
    id: str
    corners_m: list[tuple[float, float, float]]
    normal: tuple[float, float, float]
    learnt: bool


class Placement(Message):
    origin_m: tuple[float, float]
    """Of the image's bottom left corner."""
    size_m: tuple[float, float]
    rotation_rad: float


class RoomLayout(Message):
    walls: list[WallOutline]
    floor_plan: Placement | None


def add_room(router: APIRouter, site: Site) -> None:
    plan = site.floor_plan
    layout = RoomLayout(
        walls=[
            WallOutline(id=wall.id, corners_m=list(wall.corners), normal=wall.normal.tolist(), learnt=wall.is_learnt)
            for wall in site.walls
        ],
        floor_plan=Placement(origin_m=plan.corners[0], size_m=plan.size, rotation_rad=plan.rotation) if plan else None,
    )

    @router.get("/map/room")
    async def room() -> RoomLayout:
        return layout

    @router.get("/map/floor-plan")
    async def floor_plan() -> Response:
        if plan is None:
            raise ApiError(404, "The site file has no [floor_plan].")
        return Response(plan.image, media_type=plan.media_type, headers=_IMAGE_HEADERS)
