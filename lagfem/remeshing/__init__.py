class RemeshFailure(Exception): ...


Watch = remesh = None


def can_remesh(*a):
    return False
